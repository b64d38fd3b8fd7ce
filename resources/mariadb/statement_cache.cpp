#include "resources/mariadb/statement_cache.hpp"

#include <mysql.h>

namespace troth::mariadb {
namespace {

constexpr std::size_t longest_kept = 16384;

/// The server keeps what it made of a parameter's type.
std::string key_of(const Statement& statement) {
  std::string key = statement.sql + '\0';
  for (const Parameter& parameter : statement.parameters) key += static_cast<char>(parameter.kind());
  return key;
}

}  // namespace

StatementCache::Prepared StatementCache::find(const Statement& statement) const {
  const auto found = entries_.find(key_of(statement));
  return found == entries_.end() ? nullptr : found->second;
}

void StatementCache::keep(const Statement& statement, Prepared prepared) {
  // The server prepares again after a schema change, but Connector/C fails if that adds a column.
  const bool has_fixed_columns =
      mysql_stmt_field_count(prepared.get()) == 0 || statement.sql.find('*') == std::string::npos;
  if (size_ == 0 || !has_fixed_columns || statement.sql.size() > longest_kept) return;
  if (entries_.size() >= size_) clear();
  entries_.emplace(key_of(statement), std::move(prepared));
}

void StatementCache::drop(const Statement& statement) { entries_.erase(key_of(statement)); }

}  // namespace troth::mariadb
