#include "resources/xa/switch.hpp"

#include "base/open_xid.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <map>
#include <span>

namespace troth::xa {
namespace {

/// A static manager is destroyed after the thread-local objects of the main thread.
thread_local bool thread_has_ended = false;

/// How long xa_close waits for its turn once the manager has closed.
constexpr Duration wait_to_close{500};

/// Some libraries keep their list of open ids with no lock. One that hangs in xa_open delays no other.
std::timed_mutex& opening_mutex(const xa_switch_t& entries) {
  static std::mutex guard;
  // Never freed, because threads may close after `main` has returned.
  static auto* const mutexes = new std::map<const xa_switch_t*, std::timed_mutex>;
  const std::lock_guard lock{guard};
  return (*mutexes)[&entries];
}

/// It does not own the lock if another thread stays in xa_open or xa_close for that long.
std::unique_lock<std::timed_mutex> turn_to_open(const xa_switch_t& entries, Duration patience) {
  // By the system's clock, because ThreadSanitizer does not know the call that waits by the steady one.
  const auto deadline = std::chrono::system_clock::now() + std::min<Duration>(patience, std::chrono::days{1});
  return {opening_mutex(entries), deadline};
}

/// Sixteen bits: enough to tell two stores apart, and too few to find a password from.
std::string digest_of(std::string_view text) {
  std::uint32_t hash = 0;
  for (const char c : text) hash = (hash * 257 + static_cast<unsigned char>(c)) % 65521;
  return std::to_string(hash);
}

/// Whether the thread is rid of its branch after this code from xa_end.
bool dissociates(int code) { return code == XA_OK || is_rollback(code) || code == XAER_NOTA; }

XID open_form_of(const Xid& xid) {
  const detail::OpenXid parts{xid};
  // All of the data is set, because some resource managers compare all of it.
  XID open{detail::OpenXid::format, std::ssize(parts.global), std::ssize(parts.branch), {}};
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
    if (!is_closed) close();
  }

  /// Ends the associations that xa_end has failed to end so far.
  void let_go() {
    std::erase_if(held, [&](const Xid& xid) {
      XID open = open_form_of(xid);
      if (!dissociates(owner->entries_.xa_end_entry(&open, owner->rmid_, TMFAIL))) return false;
      owner->set_held(xid, false);
      return true;
    });
  }

  /// A session that holds a branch may refuse, and then stays open.
  void close() {
    let_go();
    std::string info = owner->close_;
    auto turn = turn_to_open(owner->entries_, owner->is_retired_ ? wait_to_close : owner->reply_timeout_);
    const int code = turn ? owner->entries_.xa_close_entry(info.data(), owner->rmid_, TMNOFLAGS) : XAER_PROTO;
    is_closed = held.empty() || code != XAER_PROTO;
    if (!is_closed) return;
    for (const Xid& xid : held) owner->set_held(xid, false);
  }

  std::shared_ptr<Switch> owner;
  unsigned failures;
  std::vector<Xid> held;
  bool has_failed = false;
  bool is_closed = false;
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
      identity_(options.identity),
      reply_timeout_(options.reply_timeout) {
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

Switch::Opened* Switch::session_of_this_thread() const {
  const auto& opened = opened_by_this_thread();
  const auto own = std::ranges::find_if(opened, [&](const auto& each) { return each->owner.get() == this; });
  return own == opened.end() ? nullptr : own->get();
}

void Switch::open_this_thread() {
  auto& opened = opened_by_this_thread();
  const unsigned failures = failures_;
  std::erase_if(opened,
                [&](const auto& each) { return each->owner.get() != this && each->owner->is_retired_; });
  if (Opened* const session = session_of_this_thread()) {
    session->let_go();
    session->has_failed |= session->failures != failures;
    close_this_thread_if_it_failed();
  }
  if (session_of_this_thread() != nullptr) return;

  std::string info = open_;
  std::unique_lock lock = turn_to_open(entries_, reply_timeout_);
  if (!lock) {
    throw ResourceError{"resource " + quote(resource_) +
                        " cannot be opened: another thread's xa_open or xa_close has not returned within "
                        "reply_timeout\nhint: give the vendor's client a timeout of its own"};
  }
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

void Switch::close_this_thread_if_it_failed() noexcept {
  Opened* const session = session_of_this_thread();
  if (session == nullptr || !session->has_failed) return;
  session->close();
  if (session->is_closed) close_this_thread();
}

int Switch::noted(int code) {
  if (code == XAER_RMFAIL) ++failures_;
  // Clients give the other two as well when their connection is gone, and would give them for ever.
  if (code != XAER_RMFAIL && code != XAER_RMERR && code != XAER_PROTO) return code;
  if (Opened* const session = session_of_this_thread()) session->has_failed = true;
  return code;
}

int Switch::end(const Xid& xid, long flags) {
  const int code = call(&xa_switch_t::xa_end_entry, xid, flags);
  Opened* const session = dissociates(code) ? nullptr : session_of_this_thread();
  if (session == nullptr) return code;
  session->has_failed = true;
  // A resource manager that has failed has ended the thread's association.
  if (code == XAER_RMFAIL) return code;
  session->held.push_back(xid);
  set_held(xid, true);
  session->let_go();
  return code;
}

void Switch::set_held(const Xid& xid, bool is_held) {
  const std::lock_guard lock{mutex_};
  if (is_held) held_.insert(to_string(xid));
  if (!is_held) held_.erase(to_string(xid));
}

bool Switch::is_held(const Xid& xid) const {
  const std::lock_guard lock{mutex_};
  return !held_.empty() && held_.contains(to_string(xid));
}

int Switch::call(Entry entry, const Xid& xid, long flags) {
  refuse_if_inherited();
  XID open = open_form_of(xid);
  return noted((entries_.*entry)(&open, rmid_, flags));
}

int Switch::call(Step step, const Xid& xid) {
  switch (step) {
    case Step::prepare: return call(&xa_switch_t::xa_prepare_entry, xid, TMNOFLAGS);
    case Step::commit_one_phase: return call(&xa_switch_t::xa_commit_entry, xid, TMONEPHASE);
    case Step::commit: return call(&xa_switch_t::xa_commit_entry, xid, TMNOFLAGS);
    case Step::rollback: return call(&xa_switch_t::xa_rollback_entry, xid, TMNOFLAGS);
    case Step::forget: return call(&xa_switch_t::xa_forget_entry, xid, TMNOFLAGS);
  }
  return XAER_INVAL;
}

/// A branch that is missed passes for one that has ended. Some resource managers have one cursor for all
/// threads and processes, and a cursor may skip when a branch ends, so the whole list comes from one call.
std::vector<PreparedBranch> Switch::recover() {
  constexpr long most_room = 1L << 22U;
  for (long room = 64; room <= most_room; room *= 4) {
    std::vector<XID> xids(static_cast<std::size_t>(room));
    const int count = noted(entries_.xa_recover_entry(xids.data(), room, rmid_, TMSTARTRSCAN | TMENDRSCAN));
    if (count < 0 || count > room) throw error("xa_recover", count);
    if (count == room) continue;
    std::vector<PreparedBranch> branches;
    for (const XID& xid : std::span{xids}.first(static_cast<std::size_t>(count)))
      branches.push_back(branch_of(xid));
    return branches;
  }
  throw ResourceError{"xa_recover on resource " + quote(resource_) + " lists millions of branches"};
}

XaError Switch::error(const char* entry, int code, const char* hint) const {
  return {std::string{entry} + " on resource " + quote(resource_) + " returned " + name_of(code) +
              (hint != nullptr ? std::string{"\nhint: "} + hint : ""),
          code};
}

}  // namespace troth::xa
