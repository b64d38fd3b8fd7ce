troth_part(tcc ON troth::tcc)
