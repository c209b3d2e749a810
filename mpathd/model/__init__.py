"""What a scenario should deliver and what a run did deliver. No I/O."""
