"""A site's graph without its field: loop closures, floors and anchors. Start reading at `loop_closures`."""
