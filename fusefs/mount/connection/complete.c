/* Completes pyfuse3's table of libfuse operations.
 *
 * This is loaded before pyfuse3, so pyfuse3's call to make a session comes here. libfuse then gets
 * a copy of its table that passes on what pyfuse3 drops, and has the calls that it lacks.
 * Every decision is made in Python, through the hooks, which libfuse.py fills in.
 */

#define FUSE_USE_VERSION 32
#include <fuse_lowlevel.h>
#include <string.h>

typedef struct fuse_lowlevel_ops table;
typedef struct fuse_file_info file;
typedef struct fuse_session session;

struct {
    session *(*new_session)(struct fuse_args *, const table *, size_t, void *);
    session *(*new_versioned_session)(struct fuse_args *, const table *, size_t, void *, void *);
    uint32_t (*features)(uint32_t capable, uint32_t wanted);
    int (*keeps_listing)(uint64_t inode);
    void (*lseek)(fuse_req_t, uint64_t inode, int64_t offset, int whence);
    void (*fallocate)(fuse_req_t, uint64_t handle, int mode, int64_t offset, int64_t length);
    void (*copy_file_range)(fuse_req_t, uint64_t from, int64_t, uint64_t to, int64_t, uint64_t);
    fuse_req_t request; /* that pyfuse3 was given last */
    int is_in_effect;
} fusefs_hooks;

static table theirs, ours;

static void init(void *data, struct fuse_conn_info *connection)
{
    theirs.init(data, connection);
    connection->want = fusefs_hooks.features(connection->capable, connection->want);
}

/* Where there are no opens, the kernel has no handle, and pyfuse3 would pass on nothing else. */

static void on_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset, file *info)
{
    fusefs_hooks.request = request;
    info->fh = info->fh ? info->fh : inode;
    theirs.read(request, inode, size, offset, info);
}

static void on_readdir(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset, file *info)
{
    fusefs_hooks.request = request;
    info->fh = info->fh ? info->fh : inode;
    theirs.readdirplus(request, inode, size, offset, info);
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t inode, int data_only, file *info)
{
    fusefs_hooks.request = request;
    info->fh = info->fh ? info->fh : inode;
    theirs.fsyncdir(request, inode, data_only, info);
}

/* pyfuse3 replies with a copy of this `info`, in which it sets only the handle. */
static void on_opendir(fuse_req_t request, fuse_ino_t inode, file *info)
{
    fusefs_hooks.request = request;
    info->cache_readdir = info->keep_cache = fusefs_hooks.keeps_listing(inode) != 0;
    theirs.opendir(request, inode, info);
}

/* The calls that pyfuse3 lacks. */

static void on_lseek(fuse_req_t request, fuse_ino_t inode, off_t offset, int whence, file *info)
{
    (void)info;
    fusefs_hooks.lseek(request, inode, offset, whence);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset, off_t length,
                         file *info)
{
    (void)inode;
    fusefs_hooks.fallocate(request, info->fh, mode, offset, length);
}

static void on_copy(fuse_req_t request, fuse_ino_t from, off_t from_offset, file *from_info,
                    fuse_ino_t to, off_t to_offset, file *to_info, size_t length, int flags)
{
    (void)from, (void)to, (void)flags; /* Linux refuses any flag itself. */
    fusefs_hooks.copy_file_range(request, from_info->fh, from_offset, to_info->fh, to_offset, length);
}

/* pyfuse3 does not tell a handler its request, without which none can be interrupted. */

#define LIST(...) __VA_ARGS__
#define NOTED(name, parameters, arguments)                                   \
    static void on_##name(fuse_req_t request, fuse_ino_t inode, LIST parameters) \
    {                                                                        \
        fusefs_hooks.request = request;                                      \
        theirs.name(request, inode, LIST arguments);                         \
    }

NOTED(lookup, (const char *name), (name))
NOTED(getattr, (file *info), (info))
NOTED(setattr, (struct stat *new, int fields, file *info), (new, fields, info))
NOTED(mknod, (const char *name, mode_t mode, dev_t device), (name, mode, device))
NOTED(mkdir, (const char *name, mode_t mode), (name, mode))
NOTED(unlink, (const char *name), (name))
NOTED(rmdir, (const char *name), (name))
NOTED(rename, (const char *name, fuse_ino_t to, const char *new, unsigned flags),
      (name, to, new, flags))
NOTED(link, (fuse_ino_t to, const char *name), (to, name))
NOTED(open, (file *info), (info))
NOTED(create, (const char *name, mode_t mode, file *info), (name, mode, info))
NOTED(write_buf, (struct fuse_bufvec *data, off_t offset, file *info), (data, offset, info))
NOTED(fsync, (int data_only, file *info), (data_only, info))
NOTED(setxattr, (const char *name, const char *value, size_t size, int flags),
      (name, value, size, flags))

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t inode, const char *name)
{
    fusefs_hooks.request = request;
    theirs.symlink(request, target, inode, name);
}

static const table *completed(const table *given, size_t *size)
{
    /* A session without hooks is not ours, and one of libfuse's entry points may call the other. */
    if (!fusefs_hooks.features || given == &ours)
        return given;
    *size = *size < sizeof(table) ? *size : sizeof(table);
    memcpy(&theirs, given, *size);
    ours = theirs;
    ours.init = init;
    ours.read = on_read;
    ours.readdirplus = on_readdir;
    ours.fsyncdir = on_fsyncdir;
    ours.opendir = on_opendir;
    ours.lseek = fusefs_hooks.lseek ? on_lseek : NULL;
    ours.fallocate = fusefs_hooks.fallocate ? on_fallocate : NULL;
    ours.copy_file_range = fusefs_hooks.copy_file_range ? on_copy : NULL;
    ours.lookup = on_lookup;
    ours.getattr = on_getattr;
    ours.setattr = on_setattr;
    ours.mknod = on_mknod;
    ours.mkdir = on_mkdir;
    ours.unlink = on_unlink;
    ours.rmdir = on_rmdir;
    ours.rename = on_rename;
    ours.link = on_link;
    ours.open = on_open;
    ours.create = on_create;
    ours.write_buf = on_write_buf;
    ours.fsync = on_fsync;
    ours.setxattr = on_setxattr;
    ours.symlink = on_symlink;
    fusefs_hooks.is_in_effect = 1;
    return &ours;
}

/* libfuse's two entry points, the second from 3.17 on. Its headers make macros of their names. */

session *new_session(struct fuse_args *, const table *, size_t, void *) __asm__("fuse_session_new");
session *new_versioned_session(struct fuse_args *, const table *, size_t, void *, void *)
    __asm__("fuse_session_new_versioned");

session *new_session(struct fuse_args *options, const table *given, size_t size, void *data)
{
    given = completed(given, &size);
    return fusefs_hooks.new_session(options, given, size, data);
}

session *new_versioned_session(struct fuse_args *options, const table *given, size_t size,
                               void *version, void *data)
{
    given = completed(given, &size);
    return fusefs_hooks.new_versioned_session(options, given, size, version, data);
}
