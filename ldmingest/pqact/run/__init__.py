"""Running a `pqact.conf`: matching products, writing files and feeding programs."""
