"""The examples' --output option, checked before the work starts."""

import argparse
import pathlib

FORMATS = (".png", ".svg", ".pdf", ".jpg")


def add_output(parser, default=None):
    parser.add_argument("--output", type=picture, default=default, help="where to save the picture")


def picture(text):
    path = pathlib.Path(text)
    if path.suffix.lower() not in FORMATS or path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} must name a file in {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path
