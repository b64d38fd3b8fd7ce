#pragma once

#include "resources/xa/verdict.hpp"

#include <troth/fork.hpp>
#include <troth/xa.hpp>
#include <troth/xa_switch.hpp>

#include <atomic>
#include <mutex>
#include <set>

namespace troth::xa {

[[nodiscard]] constexpr bool is_rollback(int code) { return code >= XA_RBBASE && code <= XA_RBEND; }
[[nodiscard]] constexpr bool is_heuristic(int code) { return code >= XA_HEURMIX && code <= XA_HEURHAZ; }
/// Such as "XAER_PROTO".
[[nodiscard]] std::string name_of(int code);

/// The entries of one switch, and the session that each thread has with it. A thread is closed when it ends.
/// Thread-safe.
class Switch : public std::enable_shared_from_this<Switch> {
 public:
  using Entry = int (*xa_switch_t::*)(XID*, int, long);

  /// Throws ConfigError for a switch that Troth cannot drive.
  Switch(std::string resource, const xa_switch_t& entries, const XaOptions& options);

  [[nodiscard]] const std::string& resource() const { return resource_; }
  [[nodiscard]] const std::string& identity() const { return identity_; }

  void refuse_if_inherited() const { home_.refuse_if_inherited("resource", resource_); }

  /// Opens again if the resource manager has failed since. Throws XaError.
  void open_this_thread();
  void close_this_thread() noexcept;
  /// A session that has failed may be dead, or still hold a branch. For a thread that works in none.
  void close_this_thread_if_it_failed() noexcept;
  /// From now on, a thread that has it open closes it at its next use of any switch.
  void retire() { is_retired_ = true; }

  /// These are for a thread that is open.
  [[nodiscard]] int call(Entry entry, const Xid& xid, long flags);
  [[nodiscard]] int call(Step step, const Xid& xid);
  /// Calls xa_end with TMSUCCESS or TMFAIL. A thread that stays associated tries again whenever it opens.
  [[nodiscard]] int end(const Xid& xid, long flags);
  /// All prepared and heuristically ended branches. Throws XaError.
  [[nodiscard]] std::vector<PreparedBranch> recover();

  /// Whether a thread's xa_end has failed, and its session still holds the branch.
  [[nodiscard]] bool is_held(const Xid& xid) const;

  [[nodiscard]] XaError error(const char* entry, int code, const char* hint = nullptr) const;

 private:
  struct Opened;
  static std::vector<std::unique_ptr<Opened>>& opened_by_this_thread();
  [[nodiscard]] Opened* session_of_this_thread() const;
  int noted(int code);
  void set_held(const Xid& xid, bool is_held);

  HomeProcess home_;
  std::string resource_;
  const xa_switch_t& entries_;
  std::string open_;
  std::string close_;
  std::string identity_;
  Duration reply_timeout_;
  int rmid_;
  std::atomic<unsigned> failures_ = 0;
  std::atomic<bool> is_retired_ = false;

  mutable std::mutex mutex_;
  std::set<std::string> held_;
};

}  // namespace troth::xa
