"""What a run of a scenario means, however it is carried out."""
