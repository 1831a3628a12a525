"""Terms that several methods share: the interior penalty, upwinding, convection and slip."""
