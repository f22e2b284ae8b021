"""Place recognition by the magnetic field, and rigid alignment of the drives. Start reading at `sites`."""
