"""From a `Model` to a `Problem`: screened, whitened and sorted, with the coordinates of its search."""
