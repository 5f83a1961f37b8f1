"""From labelled tables and payments to amounts on a grid."""
