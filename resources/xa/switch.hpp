#pragma once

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

/// The entries of one switch. Each runs on the calling thread, which it opens first if that is needed. A
/// thread is closed when it ends. Thread-safe.
class Switch : public std::enable_shared_from_this<Switch> {
 public:
  using Entry = int (*xa_switch_t::*)(XID*, int, long);

  /// Throws ConfigError for a switch that Troth cannot drive.
  Switch(std::string resource, const xa_switch_t& entries, const XaOptions& options);

  [[nodiscard]] const std::string& identity() const { return identity_; }

  void refuse_if_inherited() const { home_.refuse_if_inherited("resource", resource_); }

  /// Opens again if the resource manager has failed since. Throws XaError.
  void open_this_thread();
  void close_this_thread() noexcept;
  /// From now on, a thread that has it open closes it at its next use of any switch.
  void retire() { is_retired_ = true; }

  /// For a thread that is open.
  [[nodiscard]] int call(Entry entry, const Xid& xid, long flags = TMNOFLAGS);
  /// Whether the latest commit of a prepared branch said that it had rolled back. Its caller may not have
  /// heard, so `recover` lists such a branch until xa_forget, as it does a heuristic one.
  [[nodiscard]] bool lost_a_commit(const Xid& xid) const;
  /// All prepared and heuristically ended branches. One thread at a time. Throws XaError.
  [[nodiscard]] std::vector<PreparedBranch> recover(bool with_lost_commits);

  [[nodiscard]] XaError error(const char* entry, int code, const char* hint = nullptr) const;

 private:
  struct Opened;
  static std::vector<std::unique_ptr<Opened>>& opened_by_this_thread();
  int noted(int code);

  HomeProcess home_;
  std::string resource_;
  const xa_switch_t& entries_;
  std::string open_;
  std::string close_;
  std::string identity_;
  int rmid_;
  std::atomic<unsigned> failures_ = 0;
  std::atomic<bool> is_retired_ = false;

  mutable std::mutex mutex_;
  std::set<std::string> lost_commits_;
};

}  // namespace troth::xa
