"""fit, fuse, evaluate, agree, save and load: the mathematics applied to lists with ids."""
