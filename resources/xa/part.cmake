troth_part(xa ON troth::xa TYPES xa)
