#include "storage/shortened_files.hpp"

#include <rocksdb/file_system.h>

#include <algorithm>

namespace troth::storage {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOStatus;

class ShortenedFile final : public rocksdb::FSSequentialFileOwnerWrapper {
 public:
  ShortenedFile(std::unique_ptr<FSSequentialFile> file, std::size_t length)
      : FSSequentialFileOwnerWrapper(std::move(file)), left_(length) {}

  IOStatus Read(std::size_t count, const rocksdb::IOOptions& options, rocksdb::Slice* result, char* scratch,
                IODebugContext* debug) override {
    IOStatus status = target()->Read(std::min(count, left_), options, result, scratch, debug);
    if (status.ok()) left_ -= result->size();
    return status;
  }

 private:
  std::size_t left_;
};

class ShorteningFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  ShorteningFileSystem(const std::shared_ptr<FileSystem>& files, Lengths lengths)
      : FileSystemWrapper(files), lengths_(std::move(lengths)) {}

  [[nodiscard]] const char* Name() const override { return "TrothShortenedFiles"; }

  IOStatus NewSequentialFile(const std::string& path, const rocksdb::FileOptions& options,
                             std::unique_ptr<rocksdb::FSSequentialFile>* file,
                             IODebugContext* debug) override {
    IOStatus status = target()->NewSequentialFile(path, options, file, debug);
    const auto length = lengths_.find(path.substr(path.rfind('/') + 1));
    if (status.ok() && length != lengths_.end())
      *file = std::make_unique<ShortenedFile>(std::move(*file), length->second);
    return status;
  }

 private:
  Lengths lengths_;
};

}  // namespace

std::shared_ptr<rocksdb::FileSystem> with_shortened_files(const std::shared_ptr<rocksdb::FileSystem>& files,
                                                          Lengths lengths) {
  return std::make_shared<ShorteningFileSystem>(files, std::move(lengths));
}

}  // namespace troth::storage
