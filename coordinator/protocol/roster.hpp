#pragma once

#include <troth/xid.hpp>

#include <cstdint>
#include <deque>
#include <map>
#include <set>
#include <string>
#include <unordered_set>
#include <vector>

namespace troth::protocol {

/// Which calls one instance of a service has let in, and which of them count. There is no I/O, clock or
/// thread here. A part is named by its caller's XID.
///
/// Its memory of what has ended is bounded, and a restart empties it. That is safe: a call that slips in
/// begins a new part, whose id is in no prepare, so it only waits for its deadline.
class Roster {
 public:
  enum class Admission { first, further, repeated, too_late, dead_caller };
  [[nodiscard]] Admission admit(const Xid& caller, std::uint64_t call);
  /// For a call that is in no transaction. Returns false if it has come before.
  [[nodiscard]] bool admit_alone(const Xid& caller, std::uint64_t call);
  /// Undoes the admission of a first call that could not begin its part.
  void withdraw(const Xid& caller) { parts_.erase(to_string(caller)); }

  [[nodiscard]] bool counts(const Xid& caller, std::uint64_t call) const;
  /// The calls from that one on no longer count.
  void undo(const Xid& caller, std::uint64_t from);

  enum class Readiness { ready, no_such_part, other_calls, dead_caller };
  /// For a prepare, which lists the calls that the caller counts. No call is let in after it.
  [[nodiscard]] Readiness close(const Xid& caller, const std::set<std::uint64_t>& calls);

  /// The part is over, or was never begun here.
  void end(const Xid& caller);
  /// The caller's recovery takes that run for dead, and may soon forget it.
  void bury(RunId run);

 private:
  struct Part {
    std::map<std::uint64_t, bool> calls;  // Whether each counts.
    bool is_closed = false;
  };

  /// The latest so many.
  class Memory {
   public:
    explicit Memory(std::size_t room) : room_(room) {}
    /// Returns false if it was there.
    bool add(std::uint64_t key);
    [[nodiscard]] bool has(std::uint64_t key) const { return keys_.contains(key); }

   private:
    std::size_t room_;
    std::unordered_set<std::uint64_t> keys_;
    std::deque<std::uint64_t> order_;
  };

  [[nodiscard]] bool is_buried(RunId run) const { return dead_runs_.has(static_cast<std::uint64_t>(run)); }

  std::map<std::string, Part> parts_;
  Memory ended_{100'000};  // Hashes. Two that are equal only cost a refusal.
  Memory dead_runs_{10'000};
};

}  // namespace troth::protocol
