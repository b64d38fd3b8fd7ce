troth_part(outbox ON troth::outbox)
