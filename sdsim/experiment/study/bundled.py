"""The studies that come with the package."""

from pathlib import Path


def bundled_studies() -> dict[str, Path]:
    """Their files by name: inside the package when installed from a wheel, else in the checkout."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "studies" if (package / "studies").is_dir() else package.parent / "studies"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}
