def draw_first(r): pass
