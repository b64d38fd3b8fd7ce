troth_part(queue ON troth::queue TYPES queue)
