#include "tests/support/test_switch.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <sstream>
#include <thread>
#include <vector>

namespace {

namespace fs = std::filesystem;

struct Thread {
  fs::path folder;
  std::string current{};
  std::set<std::string> suspended{};
  std::optional<std::vector<std::string>> cursor{};
  bool has_failed = false;
};

std::mutex mutex;
// By thread and rmid. Not thread_local, because xa_close may come from such a destructor.
std::map<std::pair<pid_t, int>, Thread> threads;

std::string read(const fs::path& file) { return (std::stringstream{} << std::ifstream{file}.rdbuf()).str(); }

void sync(const fs::path& path) {
  const int descriptor = ::open(path.c_str(), O_RDONLY);
  ::fsync(descriptor);
  ::close(descriptor);
}

/// One call, of a thread that is open.
struct Call {
  [[nodiscard]] fs::path in(const char* state) const { return thread.folder / state / name; }
  void move(const char* from, const char* to) const {
    sync(in(from));
    fs::rename(in(from), in(to));
    sync(thread.folder / to);
  }

  Thread& thread;
  std::string name;
  long flags;
  int code;  // From the script, or XA_OK.
};

int next_code(const fs::path& script) {
  std::stringstream codes{read(script)};
  int code = XA_OK;
  if (codes >> code) std::ofstream{script} << codes.rdbuf();
  return code;
}

template <class Body>
int enter(const std::string& entry, const XID* xid, int rmid, long flags, Body body) {
  std::unique_lock lock{mutex};
  const auto found = threads.find({::gettid(), rmid});
  if (found == threads.end()) return XAER_PROTO;
  Thread& thread = found->second;
  std::ofstream{thread.folder / "calls", std::ios::app} << entry << ' ' << std::hex << flags << '\n';
  if (fs::exists(thread.folder / ("hang-" + entry))) {
    const fs::path hanging = thread.folder / ("hanging-" + entry);
    fs::rename(thread.folder / ("hang-" + entry), hanging);
    lock.unlock();
    while (fs::exists(hanging)) std::this_thread::sleep_for(std::chrono::milliseconds{2});
    lock.lock();
  }
  const int code = thread.has_failed ? XAER_RMFAIL : next_code(thread.folder / ("script-" + entry));
  thread.has_failed = code == XAER_RMFAIL;
  if ((code < 0 && code != XAER_RMERR) || code == XA_RETRY) return code;
  if (xid != nullptr && (xid->gtrid_length > MAXGTRIDSIZE || xid->bqual_length > MAXBQUALSIZE))
    return XAER_INVAL;
  std::string name =
      xid == nullptr
          ? ""
          : std::string{xid->data, static_cast<std::size_t>(xid->gtrid_length + xid->bqual_length)};
  return body(Call{thread, std::move(name), flags, code});
}

int open_thread(char* info, int rmid, long /*flags*/) {
  const std::lock_guard lock{mutex};
  const std::string text = info;
  const fs::path folder = text.substr(0, text.find(';'));
  if (!fs::is_directory(folder) || fs::exists(folder / "full")) return XAER_RMERR;
  for (const char* state : {"active", "prepared", "committed", "heuristic"})
    fs::create_directory(folder / state);
  std::ofstream{folder / "calls", std::ios::app} << "open 0\n";
  threads.insert_or_assign({::gettid(), rmid}, Thread{folder});
  return XA_OK;
}

int close_thread(char* /*info*/, int rmid, long flags) {
  enter("close", nullptr, rmid, flags, [](const Call& /*call*/) { return XA_OK; });
  const std::lock_guard lock{mutex};
  threads.erase({::gettid(), rmid});
  return XA_OK;
}

int start(XID* xid, int rmid, long flags) {
  return enter("start", xid, rmid, flags, [](const Call& call) {
    if (call.code != XA_OK) return call.code;
    if (!call.thread.current.empty()) return XAER_PROTO;
    if (call.flags == TMRESUME && call.thread.suspended.erase(call.name) == 0) return XAER_PROTO;
    if (fs::exists(call.in("active")) != (call.flags != TMNOFLAGS))
      return call.flags == TMNOFLAGS ? XAER_DUPID : XAER_NOTA;
    const std::ofstream created{call.in("active"), std::ios::app};
    call.thread.current = call.name;
    return XA_OK;
  });
}

int end(XID* xid, int rmid, long flags) {
  return enter("end", xid, rmid, flags, [](const Call& call) {
    if (call.thread.current != call.name || (call.flags & TMMIGRATE) != 0) return XAER_PROTO;
    call.thread.current.clear();
    if (call.flags == TMSUSPEND) call.thread.suspended.insert(call.name);
    return call.code;
  });
}

bool is_associated(const Call& call) {
  for (const auto& entry : threads) {
    if (entry.second.current == call.name || entry.second.suspended.contains(call.name)) return true;
  }
  return !call.thread.current.empty();
}

int prepare(XID* xid, int rmid, long flags) {
  return enter("prepare", xid, rmid, flags, [](const Call& call) {
    if (is_associated(call)) return XAER_PROTO;
    if (!fs::exists(call.in("active"))) return XAER_NOTA;
    const int code = fs::is_empty(call.in("active")) ? XA_RDONLY : call.code;
    if (code == XA_OK || code == XAER_RMERR) call.move("active", "prepared");
    fs::remove(call.in("active"));
    return code;
  });
}

int finish(const Call& call, const char* state, bool commits) {
  if (is_associated(call)) return XAER_PROTO;
  if (fs::exists(call.in("heuristic"))) return std::stoi(read(call.in("heuristic")));
  if (!fs::exists(call.in(state))) return XAER_NOTA;
  if (call.code == XA_HEURCOM || (commits && call.code == XA_OK)) call.move(state, "committed");
  fs::remove(call.in(state));
  if (call.code >= XA_HEURMIX && call.code <= XA_HEURHAZ) std::ofstream{call.in("heuristic")} << call.code;
  return call.code;
}

int commit(XID* xid, int rmid, long flags) {
  return enter("commit", xid, rmid, flags, [](const Call& call) {
    return finish(call, call.flags == TMONEPHASE ? "active" : "prepared", true);
  });
}

int roll_back(XID* xid, int rmid, long flags) {
  return enter("rollback", xid, rmid, flags, [](const Call& call) {
    return finish(call, fs::exists(call.in("active")) ? "active" : "prepared", false);
  });
}

int recover(XID* xids, long count, int rmid, long flags) {
  return enter("recover", nullptr, rmid, flags, [&](const Call& call) {
    if (call.code != XA_OK || fs::exists(call.thread.folder / "unlisted")) return call.code;
    auto& cursor = call.thread.cursor;
    if ((flags & TMSTARTRSCAN) != 0) {
      cursor.emplace();
      for (const char* state : {"prepared", "heuristic"}) {
        for (const auto& file : fs::directory_iterator{call.thread.folder / state})
          cursor->push_back(file.path().filename());
      }
    }
    if (!cursor) return XAER_INVAL;
    int given = 0;
    for (; given < count && !cursor->empty(); cursor->pop_back()) {
      const std::string& name = cursor->back();
      const auto global = static_cast<long>(name.rfind(':') + 1);
      xids[given] = {1, global, std::ssize(name) - global, {}};
      name.copy(xids[given++].data, XIDDATASIZE);
    }
    if ((flags & TMENDRSCAN) != 0) cursor.reset();
    return given;
  });
}

int forget(XID* xid, int rmid, long flags) {
  return enter("forget", xid, rmid, flags, [](const Call& call) {
    if (call.code != XA_OK) return call.code;
    return fs::remove(call.in("heuristic")) ? XA_OK : XAER_NOTA;
  });
}

}  // namespace

const xa_switch_t test_switch{"test switch", TMNOMIGRATE, 0,      open_thread, close_thread, start,  end,
                              roll_back,     prepare,     commit, recover,     forget,       nullptr};

bool test_switch_put(int key) {
  const std::lock_guard lock{mutex};
  for (const auto& [owner, thread] : threads) {
    if (owner.first != ::gettid() || thread.current.empty()) continue;
    std::ofstream{thread.folder / "active" / thread.current, std::ios::app} << key << '\n';
    return true;
  }
  return false;
}
