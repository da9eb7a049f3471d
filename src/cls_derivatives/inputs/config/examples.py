"""Where the example configs are."""

from pathlib import Path


def examples_folder() -> Path:
    """That of the checkout when running from one, or else the copy inside the package."""
    package = Path(__file__).resolve().parents[2]
    checkout = package.parents[1] / "configs"
    return checkout if package.parent.name == "src" and checkout.is_dir() else package / "configs"
