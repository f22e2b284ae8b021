"""Roadside tracking: motion along a road, detections by magnetic studs, and clutter."""
