"""`python -m jaxtraffic` is the command."""

from jaxtraffic.cli.main import main

raise SystemExit(main())
