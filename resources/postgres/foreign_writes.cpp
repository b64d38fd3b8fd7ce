#include "resources/postgres/foreign_writes.hpp"

namespace troth::postgres {
namespace {

/// Its lock shows such a write, also from a WITH, a rule or a function. The table may be newer than the
/// snapshot, which hides it from a query of the catalog and not from these functions. The second column names
/// the deferred triggers that may yet make one, as SET CONSTRAINTS takes them.
const char* const foreign_writes = R"(
  WITH written AS (SELECT relation FROM pg_catalog.pg_locks
                   WHERE pid = pg_catalog.pg_backend_pid() AND mode NOT IN ('AccessShareLock', 'RowShareLock'))
  SELECT EXISTS (SELECT FROM written WHERE CASE WHEN pg_catalog.pg_table_is_visible(relation) IS NOT NULL
                 THEN (pg_catalog.pg_identify_object('pg_catalog.pg_class'::regclass, relation, 0)).type = 'foreign table' END),
         (SELECT CASE WHEN bool_and(pg_catalog.has_schema_privilege(connamespace, 'USAGE'))
                      THEN string_agg(DISTINCT connamespace::regnamespace || '.' || pg_catalog.quote_ident(conname), ', ')
                      WHEN count(*) > 0 THEN 'ALL' END
          FROM written JOIN pg_catalog.pg_constraint ON conrelid = relation WHERE contype = 't' AND condeferrable
            AND (EXISTS (SELECT FROM pg_catalog.pg_foreign_table)
                 OR pg_catalog.current_setting('transaction_isolation') <> 'read committed')))";

}  // namespace

Task<Footprint::Foreign> look_for_foreign_writes(Exchange& exchange, const Tenure& tenure) {
  // A trigger may write to a table that has others. Keys stay deferred, since a trigger may rely on that.
  for (std::string fired;;) {
    std::vector<Request> requests;
    if (!fired.empty()) requests.emplace_back("SET CONSTRAINTS " + fired + " IMMEDIATE");
    requests.emplace_back(foreign_writes);
    const std::vector<Reply> replies = co_await exchange.send(std::move(requests), tenure.reply_limits());
    if (replies.back().text(0) == "t") co_return Footprint::Foreign::written;
    if (replies.back().text(1) == fired) co_return Footprint::Foreign::none;
    fired = replies.back().text(1);
  }
}

Task<bool> may_have_committed_abroad(Server& server, const Reply& error) {
  // This server checks its own constraints before any commits. The error of another has a context.
  if (error.sqlstate().starts_with("23") && PQresultErrorField(error.get(), PG_DIAG_CONTEXT) == nullptr)
    co_return false;
  try {
    Statement question{"SELECT FROM pg_catalog.pg_foreign_table LIMIT 1"};
    const Reply tables = co_await server.ask(std::move(question));
    co_return tables.rows() > 0;
  } catch (const std::exception&) {
    co_return true;
  }
}

}  // namespace troth::postgres
