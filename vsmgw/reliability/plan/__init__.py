"""The planner's models: block diagrams, a service's Markov chain, and placement on servers."""
