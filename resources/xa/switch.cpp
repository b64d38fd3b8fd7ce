#include "resources/xa/switch.hpp"

#include "resources/open_xid.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <map>
#include <span>

namespace troth::xa {
namespace {

/// A static manager is destroyed after the thread-local objects of the main thread.
thread_local bool thread_has_ended = false;

/// Some libraries keep their list of open ids with no lock. One that hangs in xa_open delays no other.
std::mutex& opening_mutex(const xa_switch_t& entries) {
  static std::mutex guard;
  // Never freed, because threads may close after `main` has returned.
  static auto* const mutexes = new std::map<const xa_switch_t*, std::mutex>;
  const std::lock_guard lock{guard};
  return (*mutexes)[&entries];
}

/// Sixteen bits: enough to tell two stores apart, and too few to find a password from.
std::string digest_of(std::string_view text) {
  std::uint32_t hash = 0;
  for (const char c : text) hash = (hash * 257 + static_cast<unsigned char>(c)) % 65521;
  return std::to_string(hash);
}

XID open_form_of(const Xid& xid) {
  const resources::OpenXid parts{xid};
  // All of the data is set, because some resource managers compare all of it.
  XID open{resources::OpenXid::format, std::ssize(parts.global), std::ssize(parts.branch), {}};
  (parts.global + parts.branch).copy(open.data, XIDDATASIZE);
  return open;
}

PreparedBranch branch_of(const XID& xid) {
  const bool has_lengths = xid.gtrid_length > 0 && xid.gtrid_length <= MAXGTRIDSIZE &&
                           xid.bqual_length >= 0 && xid.bqual_length <= MAXBQUALSIZE;
  if (has_lengths)
    return {std::string{xid.data, static_cast<std::size_t>(xid.gtrid_length + xid.bqual_length)}};
  return {
      .id = std::string{xid.data, ::strnlen(xid.data, XIDDATASIZE)},
      .obstacle =
          "the resource manager has lost the format and lengths of its XID, as Berkeley DB does after a "
          "crash, and answers XAER_PROTO to both commit and rollback. Finish it with the vendor's own API"};
}

}  // namespace

std::string name_of(int code) {
  constexpr std::array rollbacks{"XA_RBROLLBACK", "XA_RBCOMMFAIL", "XA_RBDEADLOCK", "XA_RBINTEGRITY",
                                 "XA_RBOTHER",    "XA_RBPROTO",    "XA_RBTIMEOUT",  "XA_RBTRANSIENT"};
  constexpr std::array others{"XA_RDONLY",  "XA_RETRY",   "XA_HEURMIX",  "XA_HEURRB",
                              "XA_HEURCOM", "XA_HEURHAZ", "XA_NOMIGRATE"};
  constexpr std::array errors{"XAER_ASYNC", "XAER_RMERR",  "XAER_NOTA",  "XAER_INVAL",
                              "XAER_PROTO", "XAER_RMFAIL", "XAER_DUPID", "XAER_OUTSIDE"};
  if (is_rollback(code)) return rollbacks.at(static_cast<std::size_t>(code - XA_RBBASE));
  if (code >= XA_RDONLY && code <= XA_NOMIGRATE) return others.at(static_cast<std::size_t>(code - XA_RDONLY));
  if (code <= XAER_ASYNC && code >= XAER_OUTSIDE)
    return errors.at(static_cast<std::size_t>(XAER_ASYNC - code));
  return "code " + std::to_string(code);
}

struct Switch::Opened {
  Opened(std::shared_ptr<Switch> its_own, unsigned failures_before)
      : owner(std::move(its_own)), failures(failures_before) {}
  Opened(const Opened&) = delete;
  Opened& operator=(const Opened&) = delete;
  ~Opened() {
    if (owner->home_.is_inherited()) return;  // It would close the parent's connection.
    std::string info = owner->close_;
    const std::lock_guard lock{opening_mutex(owner->entries_)};
    owner->entries_.xa_close_entry(info.data(), owner->rmid_, TMNOFLAGS);
  }

  std::shared_ptr<Switch> owner;
  unsigned failures;
};

std::vector<std::unique_ptr<Switch::Opened>>& Switch::opened_by_this_thread() {
  struct List : std::vector<std::unique_ptr<Opened>> {
    ~List() { thread_has_ended = true; }
  };
  thread_local List opened;
  return opened;
}

Switch::Switch(std::string resource, const xa_switch_t& entries, const XaOptions& options)
    : resource_(std::move(resource)),
      entries_(entries),
      open_(options.open),
      close_(options.close),
      identity_(options.identity) {
  static std::atomic<int> last_rmid = 0;
  rmid_ = ++last_rmid;
  const auto require = [&](bool holds, const char* what) {
    if (!holds) throw ConfigError{"resource " + quote(resource_) + ": " + what};
  };
  require((entries.flags & TMREGISTER) == 0,
          "its switch uses dynamic registration (TMREGISTER), which Troth does not offer\nhint: use the "
          "vendor's static switch");
  require(entries.xa_open_entry != nullptr && entries.xa_close_entry != nullptr &&
              entries.xa_start_entry != nullptr && entries.xa_end_entry != nullptr &&
              entries.xa_rollback_entry != nullptr && entries.xa_prepare_entry != nullptr &&
              entries.xa_commit_entry != nullptr && entries.xa_recover_entry != nullptr &&
              entries.xa_forget_entry != nullptr,
          "its switch lacks an entry\nhint: check that the symbol is an xa_switch_t");
  for (const std::string* info : {&open_, &close_})
    require(info->size() < MAXINFOSIZE && info->find('\0') == std::string::npos,
            "an open or close string has at most 255 bytes, and no NUL");
  if (identity_.empty())
    identity_ = std::string{entries.name, ::strnlen(entries.name, RMNAMESZ)} + "/" + digest_of(open_);
}

void Switch::open_this_thread() {
  auto& opened = opened_by_this_thread();
  const unsigned failures = failures_;
  std::erase_if(opened, [&](const auto& each) {
    return each->owner.get() == this ? each->failures != failures : each->owner->is_retired_.load();
  });
  if (std::ranges::any_of(opened, [&](const auto& each) { return each->owner.get() == this; })) return;

  std::string info = open_;
  std::unique_lock lock{opening_mutex(entries_)};
  const int code = entries_.xa_open_entry(info.data(), rmid_, TMNOFLAGS);
  lock.unlock();
  if (code != XA_OK)
    throw error("xa_open", code, "check that the resource manager runs, and the open string");
  opened.push_back(std::make_unique<Opened>(shared_from_this(), failures));
}

void Switch::close_this_thread() noexcept {
  if (thread_has_ended) return;
  std::erase_if(opened_by_this_thread(), [&](const auto& each) { return each->owner.get() == this; });
}

int Switch::noted(int code) {
  if (code == XAER_RMFAIL) ++failures_;
  return code;
}

int Switch::call(Entry entry, const Xid& xid, long flags) {
  refuse_if_inherited();
  XID open = open_form_of(xid);
  const int code = noted((entries_.*entry)(&open, rmid_, flags));
  const bool commits = entry == &xa_switch_t::xa_commit_entry && flags != TMONEPHASE;
  const std::lock_guard lock{mutex_};
  if (commits && (code == XAER_RMERR || is_rollback(code))) lost_commits_.insert(to_string(xid));
  if (!lost_commits_.empty() && (code == XA_OK || entry == &xa_switch_t::xa_forget_entry))
    lost_commits_.erase(to_string(xid));
  return code;
}

bool Switch::lost_a_commit(const Xid& xid) const {
  const std::lock_guard lock{mutex_};
  return lost_commits_.contains(to_string(xid));
}

std::vector<PreparedBranch> Switch::recover(bool with_lost_commits) {
  constexpr long batch = 64;
  std::vector<PreparedBranch> branches;
  for (long flags = TMSTARTRSCAN;; flags = TMNOFLAGS) {
    std::vector<XID> xids(batch);
    const int count = noted(entries_.xa_recover_entry(xids.data(), batch, rmid_, flags));
    if (count < 0 || count > batch) throw error("xa_recover", count);
    for (const XID& xid : std::span{xids}.first(static_cast<std::size_t>(count)))
      branches.push_back(branch_of(xid));
    if (count == batch) continue;
    entries_.xa_recover_entry(xids.data(), 0, rmid_, TMENDRSCAN);
    break;
  }
  const std::lock_guard lock{mutex_};
  for (const std::string& id : lost_commits_) {
    if (with_lost_commits && std::ranges::count(branches, id, &PreparedBranch::id) == 0)
      branches.push_back({id});
  }
  return branches;
}

XaError Switch::error(const char* entry, int code, const char* hint) const {
  return {std::string{entry} + " on resource " + quote(resource_) + " returned " + name_of(code) +
              (hint != nullptr ? std::string{"\nhint: "} + hint : ""),
          code};
}

}  // namespace troth::xa
