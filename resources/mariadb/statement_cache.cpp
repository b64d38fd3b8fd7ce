#include "resources/mariadb/statement_cache.hpp"

#include "resources/mariadb/binding.hpp"

namespace troth::mariadb {
namespace {

constexpr std::size_t longest_kept = 16384;

/// A letter for what MySQL would take the text for, where it expects a number or a time.
char shape_of(std::string_view text) {
  const auto has_only = [&](std::string_view allowed) {
    return !text.empty() && text.find_first_not_of(allowed) == std::string_view::npos;
  };
  constexpr std::size_t date_in_digits = 8;
  constexpr std::size_t short_number = 18;
  constexpr std::size_t exact_number = 30;
  if (text.size() >= 8 && text[4] == '-' && has_only("0123456789-")) return 'D';
  if (text.size() >= 8 && text[4] == '-' && has_only("0123456789-+:. T")) return 'T';
  if (text.size() <= date_in_digits && has_only("0123456789+-")) return 'J';
  if (has_only("0123456789+-"))
    return text.size() <= short_number ? 'I' : text.size() <= exact_number ? 'L' : 'E';
  if (has_only("0123456789+-.")) return text.size() <= exact_number ? 'N' : 'E';
  if (has_only("0123456789+-.eE")) return 'E';
  return has_only("0123456789-:. ") ? 'H' : 'S';
}

}  // namespace

/// The server keeps what it made of a parameter's type. MySQL widens that to fit a value and never narrows it
/// again, so after one double it would round each decimal.
std::string StatementCache::key_of(const Statement& statement) const {
  std::string key = statement.sql + '\0';
  for (const Parameter& parameter : statement.parameters) {
    const bool by_shape = tells_texts_apart_ && (parameter.kind() == Parameter::Kind::text ||
                                                 parameter.kind() == Parameter::Kind::calendar);
    key += by_shape ? shape_of(parameter.data()) : wire_type_of(parameter);
  }
  return key;
}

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
