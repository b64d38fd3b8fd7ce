#pragma once

#include <troth/access.hpp>
#include <troth/check.hpp>
#include <troth/errors.hpp>
#include <troth/fork.hpp>

#include <filesystem>
#include <string>
#include <vector>

namespace troth::storage {

/// What a folder holds, and in which versions.
struct Format {
  std::string kind;
  int version;           ///< Of a new folder.
  int newest = version;  ///< That this release can read.
};

class Descriptor {
 public:
  explicit Descriptor(int descriptor = -1) : descriptor_(descriptor) {}
  Descriptor(Descriptor&& other) noexcept : descriptor_(std::exchange(other.descriptor_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(descriptor_, other.descriptor_);
    return *this;
  }
  ~Descriptor();

  [[nodiscard]] int get() const { return descriptor_; }
  explicit operator bool() const { return descriptor_ >= 0; }

 private:
  int descriptor_;
};

/// The folder of a journal or queue: checked, created if need be, and locked until this is destroyed.
/// Throws ConfigError.
class Folder {
 public:
  Folder(const std::filesystem::path& path, Format format, Access access);
  ~Folder();

  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  [[nodiscard]] const std::string& kind() const { return format_.kind; }
  /// Such as `journal "/var/lib/shop/journal"`.
  [[nodiscard]] std::string title() const;

  /// True until `finish_creating`, also after a crash.
  [[nodiscard]] bool is_new() const { return is_new_; }
  void finish_creating();
  /// Durably gives it the newest version, which earlier releases refuse.
  void upgrade() const;

  /// Stays the same across a rename or a reboot, and differs in a copy.
  [[nodiscard]] std::string fingerprint() const;

 private:
  void create() const;
  void lock();
  void check_format() const;
  [[noreturn]] void fail(const char* action) const;

  std::filesystem::path path_;
  Format format_;
  Access access_;
  Descriptor lock_;
  Uninherited uninherited_;  // A child with a copy of the descriptor would hold the lock too.
  bool is_new_ = false;
};

[[nodiscard]] bool was_created(const std::filesystem::path& path);
/// Whether the folder is missing, empty, or left by a creation that was interrupted.
[[nodiscard]] bool can_be_created(const std::filesystem::path& path);

/// What `troth doctor` says of the place, without opening what is in it.
[[nodiscard]] std::vector<Check> examine_folder(const std::filesystem::path& path);

}  // namespace troth::storage
