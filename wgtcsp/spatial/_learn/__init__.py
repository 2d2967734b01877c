"""From weighted trials to filters and a discriminant; adapting; trust."""
