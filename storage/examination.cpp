#include "storage/folder.hpp"

#include <linux/magic.h>
#include <sys/statfs.h>
#include <unistd.h>

namespace troth::storage {

std::vector<Check> examine_folder(const std::filesystem::path& path) {
  constexpr std::uintmax_t least_free = std::uintmax_t{64} << 20U;
  std::error_code error;
  std::filesystem::path nearest = std::filesystem::absolute(path);
  while (!std::filesystem::exists(nearest, error) && nearest.has_relative_path())
    nearest = nearest.parent_path();
  if (!std::filesystem::is_directory(nearest, error) || ::access(nearest.c_str(), W_OK | X_OK) != 0) {
    return {{Check::Level::problem, quote(nearest.native()) + " is no folder that this user may write",
             "run as the application's user, or change the path or its permissions"}};
  }

  std::vector<Check> checks{
      {Check::Level::ok,
       quote(path.native()) +
           (was_created(path) ? " is writable" : " does not exist yet, and the application can create it")}};
  if (!was_created(path) && std::filesystem::exists(path, error) && !can_be_created(path)) {
    checks = {
        {Check::Level::problem, quote(path.native()) + " holds other files", "give it a folder of its own"}};
  }
  if (const std::uintmax_t free = std::filesystem::space(nearest, error).available; free < least_free) {
    checks.push_back({Check::Level::problem, "its disk has only " + std::to_string(free >> 20U) + " MiB free",
                      "make room"});
  }
  struct statfs disk {};
  ::statfs(nearest.c_str(), &disk);
  if (disk.f_type == TMPFS_MAGIC || disk.f_type == OVERLAYFS_SUPER_MAGIC) {
    checks.push_back({Check::Level::note,
                      "it is in memory or in a container's own layer, and will be lost with that",
                      "in production, put it on a volume"});
  }
  if (disk.f_type == NFS_SUPER_MAGIC) {
    checks.push_back({Check::Level::note, "it is on NFS, whose locks and syncs Troth is not tested with",
                      "put it on a local disk"});
  }
  return checks;
}

}  // namespace troth::storage
