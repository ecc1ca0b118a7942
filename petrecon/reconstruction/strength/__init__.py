"""How strong the prior should be, and whether to follow a learned guide, by counts that are held out."""
