#include "resources/postgres/deferrables.hpp"

namespace troth::postgres {

/// Every deferrable constraint has a trigger. A name stands for all constraints that have it in one schema.
const char* Deferrables::question() {
  return R"(
  SELECT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgdeferrable),
         string_agg(DISTINCT c.connamespace::regnamespace || '.' || pg_catalog.quote_ident(c.conname), ', ')
           FILTER (WHERE NOT c.condeferred),
         count(*) FILTER (WHERE NOT c.condeferred AND (
           NOT pg_catalog.has_schema_privilege(c.connamespace, 'USAGE')
           OR EXISTS (SELECT FROM pg_catalog.pg_constraint namesake WHERE namesake.condeferred
                      AND namesake.conname = c.conname AND namesake.connamespace = c.connamespace))) = 0
  FROM pg_catalog.pg_constraint c
  WHERE c.oid = ANY (ARRAY(SELECT tgconstraint FROM pg_catalog.pg_trigger WHERE tgdeferrable))
    AND c.connamespace <> pg_catalog.pg_my_temp_schema()
    AND NOT pg_catalog.pg_is_other_temp_schema(c.connamespace))";
}

Deferrables Deferrables::from(const Reply& answer) {
  return {answer.text(0) == "t", answer.text(1), answer.text(2) == "t"};
}

Request Deferrables::check() const {
  return Request::cached(
      exist ? question() : "SELECT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgdeferrable), '', true");
}

void Deferrables::add_way_back(std::vector<Request>& requests) const {
  if (!exist) return;
  requests.push_back(Request::cached("SET CONSTRAINTS ALL DEFERRED"));
  if (!immediate_ones.empty())
    requests.push_back(Request::cached("SET CONSTRAINTS " + immediate_ones + " IMMEDIATE"));
}

}  // namespace troth::postgres
