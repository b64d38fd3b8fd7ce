// For LD_PRELOAD. Each sync of the process waits for as long as the file named by GAUNTLET_STALL exists.

#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>

namespace {

// Read at load time, because PostgreSQL moves its environment later.
const char* const stall_name = std::getenv("GAUNTLET_STALL");
const char* const stall_file = stall_name == nullptr ? nullptr : ::strdup(stall_name);

int sync_after_stall(long call, int descriptor) {
  constexpr useconds_t pause = 5000;
  const int errno_before = errno;
  while (stall_file != nullptr && ::access(stall_file, F_OK) == 0) ::usleep(pause);
  errno = errno_before;
  return static_cast<int>(::syscall(call, descriptor));
}

}  // namespace

extern "C" int fsync(int descriptor) { return sync_after_stall(SYS_fsync, descriptor); }
extern "C" int fdatasync(int descriptor) { return sync_after_stall(SYS_fdatasync, descriptor); }
