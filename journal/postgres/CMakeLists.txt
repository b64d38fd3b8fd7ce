# Part of the PostgreSQL adapter, whose connections and branches it uses.
target_sources(troth_postgres PRIVATE decisions.cpp group_writer.cpp link.cpp notes.cpp postgres_journal.cpp runs.cpp tables.cpp)
troth_settings(postgres_journal troth_postgres)
