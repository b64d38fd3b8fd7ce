troth_part(outbox ON troth::outbox TYPES outbox)
