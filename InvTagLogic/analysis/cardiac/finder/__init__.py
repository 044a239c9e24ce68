"""Find the left ventricle in a result: a band that keeps its tags and shortens, round a cavity that loses them."""
