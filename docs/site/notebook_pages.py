"""A notebook as a page, with the outputs that were saved in it. Nothing is run."""

import base64
import json
from pathlib import Path


def notebook_page(path: Path, folder: Path) -> str:
    """The page's Markdown. Its pictures are written to `folder`, where the page will stand."""
    folder.mkdir(parents=True, exist_ok=True)
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(text if cell["cell_type"] == "markdown" else f"```python\n{text}\n```")
        for output in cell.get("outputs", []):
            forms = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in forms:
                picture = folder / f"{path.stem}-{len(parts)}.png"
                picture.write_bytes(base64.b64decode("".join(forms["image/png"])))
                parts.append(f"![The plot that this cell draws]({picture.name})")
            elif printed := "".join(forms.get("text/plain", "")).rstrip():
                parts.append(f"```text\n{printed}\n```")
    parts.append(f"To run this page, open `notebooks/{path.name}` in a checkout.")
    return "\n\n".join(parts) + "\n"
