"""What the tests share. No test file imports another."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/data"
