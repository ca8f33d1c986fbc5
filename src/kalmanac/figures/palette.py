"""Colours, shared by every way of drawing a panel."""

# The first seven stay distinct under the common kinds of colour blindness.
SERIES = (
    "#1f6fb5",
    "#e08a00",
    "#00936c",
    "#b565a7",
    "#56b4e9",
    "#8c564b",
    "#b8ae1f",
    "#5b4ea3",
    "#f08fa4",
    "#4d5d53",
)
ROLES = {"alert": "#d1242f", "muted": "#8b949e", "ink": "#24292f"}
GRID = "#e6e9ed"
BAND_OPACITY = {False: 0.2, True: 0.85}  # by Band.solid


def hex_color(color: int | str | None) -> str:
    """The colour for a place in the palette, or for a role."""
    return ROLES[color] if isinstance(color, str) else SERIES[(color or 0) % len(SERIES)]
