#include "resources/postgres/footprint.hpp"

#include "resources/postgres/marks.hpp"
#include "resources/sql/conventions.hpp"

namespace troth::postgres {

Request Footprint::probe(RunId run) {
  return Request::cached(
      sql::joined({"SELECT pg_catalog.pg_current_xact_id_if_assigned(), EXISTS (SELECT FROM "
                   "pg_catalog.pg_foreign_data_wrapper WHERE fdwhandler <> 0), ",
                   taking_mark(static_cast<std::uint64_t>(run))}));
}

void Footprint::hear_probe(const Reply& reply) {
  transaction_id_ = reply.text(0);
  foreign_ = reply.text(1) == "t" ? Foreign::unchecked : Foreign::none;
}

}  // namespace troth::postgres
