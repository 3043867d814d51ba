"""Drawing readings and weighing them, with one array for all the sensors of a family of laws."""
