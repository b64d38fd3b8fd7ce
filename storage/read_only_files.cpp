#include "storage/read_only_files.hpp"

#include <rocksdb/file_system.h>

namespace troth::storage {
namespace {

using rocksdb::FileOptions;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using Writable = std::unique_ptr<rocksdb::FSWritableFile>;

class ReadOnlyFiles final : public rocksdb::FileSystemWrapper {
 public:
  using FileSystemWrapper::FileSystemWrapper;

  [[nodiscard]] const char* Name() const override { return "TrothReadOnlyFiles"; }

  IOStatus NewWritableFile(const std::string& name, const FileOptions&, Writable*, IODebugContext*) override {
    return refusal(name);
  }
  IOStatus ReopenWritableFile(const std::string& name, const FileOptions&, Writable*,
                              IODebugContext*) override {
    return refusal(name);
  }
  IOStatus ReuseWritableFile(const std::string& name, const std::string&, const FileOptions&, Writable*,
                             IODebugContext*) override {
    return refusal(name);
  }
  IOStatus NewRandomRWFile(const std::string& name, const FileOptions&,
                           std::unique_ptr<rocksdb::FSRandomRWFile>*, IODebugContext*) override {
    return refusal(name);
  }
  IOStatus Truncate(const std::string& name, std::size_t, const IOOptions&, IODebugContext*) override {
    return refusal(name);
  }
  IOStatus RenameFile(const std::string& name, const std::string&, const IOOptions&,
                      IODebugContext*) override {
    return refusal(name);
  }
  IOStatus DeleteFile(const std::string& name, const IOOptions&, IODebugContext*) override {
    return refusal(name);
  }

 private:
  static IOStatus refusal(const std::string& name) { return IOStatus::IOError(name, "is only to be read"); }
};

}  // namespace

std::shared_ptr<rocksdb::FileSystem> with_read_only_files(const std::shared_ptr<rocksdb::FileSystem>& files) {
  return std::make_shared<ReadOnlyFiles>(files);
}

}  // namespace troth::storage
