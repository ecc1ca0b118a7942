"""A MkDocs hook that makes a page of each notebook, with the outputs that it stores."""

import base64
import json
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def on_config(config: Any) -> None:
    config.nav.append({"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files: Any, config: Any) -> None:
    for path in NOTEBOOKS:
        parts = []
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            source = "".join(cell["source"]).replace("](../docs/", "](../")
            parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
            for output in cell.get("outputs", ()):
                data, name = output.get("data", {}), f"{path.stem}-{len(parts)}.png"
                if "image/png" in data:
                    picture = base64.b64decode("".join(data["image/png"]))
                    files.append(File.generated(config, f"notebooks/{name}", content=picture))
                    parts.append(f"![A figure that the code above draws]({name})")
                elif output.get("name") != "stderr":
                    parts.append(f"```text\n{''.join(output.get('text') or data.get('text/plain', '')).rstrip()}\n```")
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content="\n\n".join(parts)))
