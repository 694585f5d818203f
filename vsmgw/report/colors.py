"""Okabe and Ito's palette, which stays distinct for colour-blind readers."""

COLORS = {
    "blue": "#0072b2",
    "orange": "#e69f00",
    "green": "#009e73",
    "red": "#d55e00",
    "purple": "#cc79a7",
    "sky": "#56b4e9",
    "grey": "#6b7480",
    "ink": "#1c2430",
}
