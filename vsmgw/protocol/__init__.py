"""What gateways, the concentrator and administrators say to each other."""
