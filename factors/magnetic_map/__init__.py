"""Magnetic mapping of car parks: the placement of drives, loop closures, floors, anchors and the field."""
