"""Cells and ground in, pair sensitivities and transfer resistances out."""
