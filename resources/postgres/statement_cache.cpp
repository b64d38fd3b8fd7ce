#include "resources/postgres/statement_cache.hpp"

#include <utility>

namespace troth::postgres {

StatementCache::Use StatementCache::use(const Request& request) {
  constexpr std::size_t longest_kept = 16384;
  const std::string& sql = request.statement.sql;
  if (request.caching == Caching::never || !is_usable() || sql.size() > longest_kept) return {};
  const bool lasts = request.caching == Caching::always;
  if (!lasts && std::exchange(stretch_, request.stretch) != request.stretch) of_the_stretch_.clear();
  Names& names = lasts ? lasting_ : of_the_stretch_;
  const auto known = names.find(sql);
  if (known != names.end() && !known->second.empty()) return {known->second.c_str()};
  if (known == names.end() && !lasts) {
    if (names.size() < capacity_) names.emplace(sql, "");
    return {};
  }
  is_stale_ = reserved_ == capacity_;
  if (is_stale_) return {};
  return {(names[sql] = "troth_" + std::to_string(++reserved_)).c_str(), true};
}

void StatementCache::drop(const Request& request) {
  (request.caching == Caching::always ? lasting_ : of_the_stretch_).erase(request.statement.sql);
}

void StatementCache::shun(std::string table) {
  if (shunned_.size() >= capacity_) shunned_.clear();
  shunned_.insert(std::move(table));
}

StatementCache::Nature& StatementCache::nature_of(const std::string& table) {
  constexpr std::size_t most_tables = 1024;
  if (natures_.size() > most_tables) mark_stale();
  return natures_[table];
}

bool StatementCache::takes_for_inert(const std::string& table) const {
  const auto known = natures_.find(table);
  return known != natures_.end() && known->second.is_inert == true && !shuns(table);
}

void StatementCache::clear() {
  natures_.clear();
  lasting_.clear();
  of_the_stretch_.clear();
  reserved_ = 0;
  is_stale_ = false;
}

}  // namespace troth::postgres
