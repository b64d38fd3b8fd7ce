#include "resources/sql/settings.hpp"
#include "resources/postgres/url.hpp"

#include <troth/postgres.hpp>

namespace troth::config {

Adapter postgres_adapter() {
  return {{"postgres", "postgresql"}, sql::read_database<Postgres, postgres::Url>, Dialect::postgres};
}

}  // namespace troth::config
