"""From the stations' diagrams to the road that replays them best."""
