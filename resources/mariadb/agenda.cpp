#include "resources/mariadb/agenda.hpp"

namespace troth::mariadb {

void Agenda::list_savepoints() {
  std::string sql;
  for (std::size_t depth = listed_savepoints_ + 1; depth <= savepoints_; ++depth)
    sql += "SAVEPOINT " + sql::savepoint_name(depth) + ";";
  if (sql.empty()) return;
  items_.push_back(
      {{{Request::Kind::script, Statement{std::move(sql)}}}, listed_savepoints_ + 1, savepoints_});
  listed_savepoints_ = savepoints_;
}

void Agenda::defer(Statement statement, std::optional<std::size_t> rows) {
  list_savepoints();
  items_.push_back({{{Request::Kind::statement, std::move(statement)}, true, rows}});
}

std::vector<Pending> Agenda::take_deferred() {
  std::vector<Pending> all;
  all.reserve(items_.size() + 1);
  for (Item& item : items_) all.push_back(std::move(item.pending));
  items_.clear();
  return all;
}

std::vector<Pending> Agenda::take_all() {
  list_savepoints();
  return take_deferred();
}

/// The server drops a savepoint when its name is used again.
void Agenda::release_savepoint(std::size_t depth) {
  savepoints_ = depth - 1;
  listed_savepoints_ = std::min(listed_savepoints_, savepoints_);
}

bool Agenda::return_to_savepoint(std::size_t depth) {
  savepoints_ = depth;
  if (listed_savepoints_ < depth) return true;
  for (; !items_.empty(); items_.pop_back()) {
    const Item& item = items_.back();
    if (depth < item.first_savepoint || depth > item.last_savepoint) continue;
    listed_savepoints_ = item.first_savepoint - 1;
    items_.pop_back();
    return true;
  }
  listed_savepoints_ = depth;
  return false;
}

}  // namespace troth::mariadb
