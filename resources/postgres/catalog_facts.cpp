#include "resources/postgres/catalog_facts.hpp"

namespace troth::postgres {

/// Every deferrable constraint has a trigger. A name stands for all constraints that have it in one schema.
const char* CatalogFacts::question() {
  return R"(
  SELECT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgdeferrable),
         EXISTS (SELECT FROM pg_catalog.pg_foreign_table),
         count(*) FILTER (WHERE c.contype = 't') > 0,
         string_agg(DISTINCT c.connamespace::regnamespace || '.' || pg_catalog.quote_ident(c.conname), ', ')
           FILTER (WHERE NOT c.condeferred),
         count(*) FILTER (WHERE NOT c.condeferred AND (
           NOT pg_catalog.has_schema_privilege(c.connamespace, 'USAGE')
           OR EXISTS (SELECT FROM pg_catalog.pg_constraint namesake WHERE namesake.condeferred
                      AND namesake.conname = c.conname AND namesake.connamespace = c.connamespace))) = 0,
         EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE contype = 'f' AND NOT convalidated)
  FROM pg_catalog.pg_constraint c
  WHERE c.oid = ANY (ARRAY(SELECT tgconstraint FROM pg_catalog.pg_trigger WHERE tgdeferrable))
    AND c.connamespace <> pg_catalog.pg_my_temp_schema()
    AND NOT pg_catalog.pg_is_other_temp_schema(c.connamespace))";
}

CatalogFacts CatalogFacts::from(const Reply& answer) {
  return {answer.text(0) == "t", answer.text(1) == "t", answer.text(2) == "t",
          answer.text(3),        answer.text(4) == "t", answer.text(5) == "t"};
}

Request CatalogFacts::check() const {
  if (has_deferrables) return Request::cached(question());
  return Request::cached(
      "SELECT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgdeferrable),"
      " EXISTS (SELECT FROM pg_catalog.pg_foreign_table), false, '', true,"
      " EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE contype = 'f' AND NOT convalidated)");
}

void CatalogFacts::add_way_back(std::vector<Request>& requests) const {
  if (!has_deferrables) return;
  requests.push_back(Request::cached("SET CONSTRAINTS ALL DEFERRED"));
  if (!immediate_ones.empty())
    requests.push_back(Request::cached("SET CONSTRAINTS " + immediate_ones + " IMMEDIATE"));
}

}  // namespace troth::postgres
