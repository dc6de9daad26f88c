"""How a network depends on time: its schedule, its events and the mesh of its laws."""
