"""What goes onto a device, as package data: profiles, example node files and templates."""

from pathlib import Path

FOLDER = Path(__file__).parent
