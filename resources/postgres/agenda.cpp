#include "resources/postgres/agenda.hpp"

#include "resources/sql/conventions.hpp"

#include <utility>

namespace troth::postgres {

std::vector<Pending> Agenda::take() {
  deferred_ = 0;
  return std::exchange(items_, {});
}

void Agenda::defer(Request request, std::optional<std::size_t> rows) {
  items_.push_back({std::move(request), 0, true, rows});
  ++deferred_;
}

void Agenda::set_savepoint(std::size_t depth) {
  items_.push_back({Request{"SAVEPOINT " + sql::savepoint_name(depth)}, depth});
}

std::vector<Pending>::iterator Agenda::find_savepoint(std::size_t depth) {
  const auto found = std::find_if(items_.rbegin(), items_.rend(),
                                  [&](const Pending& item) { return item.sets_savepoint == depth; });
  return found == items_.rend() ? items_.end() : std::prev(found.base());
}

void Agenda::release_savepoint(std::size_t depth) {
  const auto unsent = find_savepoint(depth);
  const bool was_sent = unsent == items_.end();
  items_.erase(std::remove_if(was_sent ? items_.begin() : unsent, items_.end(),
                              [&](const Pending& item) { return item.sets_savepoint >= depth; }),
               items_.end());
  if (was_sent) add(Request{"RELEASE SAVEPOINT " + sql::savepoint_name(depth)});
}

bool Agenda::return_to_savepoint(std::size_t depth) {
  const auto unsent = find_savepoint(depth);
  const bool was_sent = unsent == items_.end();
  const auto first = was_sent ? items_.begin() : unsent + 1;
  deferred_ -=
      static_cast<std::size_t>(std::count_if(first, items_.end(), std::mem_fn(&Pending::is_deferred)));
  items_.erase(first, items_.end());
  return !was_sent;
}

void Agenda::drop_last_savepoints() {
  while (!items_.empty() && !items_.back().is_deferred) items_.pop_back();
}

}  // namespace troth::postgres
