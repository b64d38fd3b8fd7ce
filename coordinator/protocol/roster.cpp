#include "coordinator/protocol/roster.hpp"

namespace troth::protocol {
namespace {

std::uint64_t hash_of(const std::string& text) { return std::hash<std::string>{}(text); }

}  // namespace

bool Roster::Memory::add(std::uint64_t key) {
  if (!keys_.insert(key).second) return false;
  order_.push_back(key);
  if (order_.size() > room_) {
    keys_.erase(order_.front());
    order_.pop_front();
  }
  return true;
}

Roster::Admission Roster::admit(const Xid& caller, std::uint64_t call) {
  const std::string key = to_string(caller);
  if (is_buried(caller.transaction.run)) return Admission::dead_caller;
  if (!parts_.contains(key) && ended_.has(hash_of(key))) return Admission::too_late;
  const auto [entry, is_new] = parts_.try_emplace(key);
  Part& part = entry->second;
  if (part.is_closed) return Admission::too_late;
  if (!part.calls.emplace(call, true).second) return Admission::repeated;
  return is_new ? Admission::first : Admission::further;
}

bool Roster::admit_alone(const Xid& caller, std::uint64_t call) {
  return ended_.add(hash_of(to_string(caller) + "#" + std::to_string(call)));
}

bool Roster::counts(const Xid& caller, std::uint64_t call) const {
  const auto part = parts_.find(to_string(caller));
  if (part == parts_.end()) return false;
  const auto known = part->second.calls.find(call);
  return known != part->second.calls.end() && known->second;
}

void Roster::undo(const Xid& caller, std::uint64_t from) {
  const auto part = parts_.find(to_string(caller));
  if (part == parts_.end()) return;
  for (auto& [number, counts] : part->second.calls) counts = counts && number < from;
}

Roster::Readiness Roster::close(const Xid& caller, const std::set<std::uint64_t>& calls) {
  // Nobody would decide a vote that came after the caller's recovery had looked.
  if (is_buried(caller.transaction.run)) return Readiness::dead_caller;
  const auto part = parts_.find(to_string(caller));
  if (part == parts_.end()) return Readiness::no_such_part;
  part->second.is_closed = true;
  std::set<std::uint64_t> counted;
  for (const auto& [number, counts] : part->second.calls) {
    if (counts) counted.insert(number);
  }
  return counted == calls ? Readiness::ready : Readiness::other_calls;
}

void Roster::end(const Xid& caller) {
  const std::string key = to_string(caller);
  parts_.erase(key);
  ended_.add(hash_of(key));
}

void Roster::bury(RunId run) { dead_runs_.add(static_cast<std::uint64_t>(run)); }

}  // namespace troth::protocol
