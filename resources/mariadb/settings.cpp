#include "resources/sql/settings.hpp"
#include "resources/mariadb/url.hpp"

#include <troth/mariadb.hpp>

namespace troth::config {

Adapter mariadb_adapter() {
  return {{"mariadb", "mysql"}, sql::read_database<MariaDb, mariadb::Url>, Dialect::mariadb};
}

}  // namespace troth::config
