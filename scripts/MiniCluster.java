import java.io.FileOutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

/** HDFS and YARN on loopback. Writes their addresses to FOLDER/conf, and runs until it is killed. */
public class MiniCluster {
    public static void main(String[] arguments) throws Exception {
        Path folder = Path.of(arguments[0]);
        Configuration conf = new YarnConfiguration();
        conf.set(MiniDFSCluster.HDFS_MINIDFS_BASEDIR, folder.resolve("hdfs").toString());
        MiniDFSCluster hdfs = new MiniDFSCluster.Builder(conf).numDataNodes(1).build();
        hdfs.waitClusterUp();

        conf.set("fs.defaultFS", hdfs.getURI().toString());
        conf.set("yarn.resourcemanager.bind-host", "127.0.0.1");
        conf.set("yarn.nodemanager.bind-host", "127.0.0.1");
        conf.set("yarn.scheduler.capacity.root.queues", "default");
        conf.set("yarn.scheduler.capacity.root.default.capacity", "100");
        conf.set("yarn.scheduler.capacity.maximum-am-resource-percent", "1");
        conf.set("yarn.nodemanager.disk-health-checker.enable", "false");
        conf.set("yarn.minicluster.yarn.nodemanager.resource.memory-mb", "8192");
        MiniYARNCluster yarn = new MiniYARNCluster("yarn", 1, 1, 1);
        yarn.init(conf);
        yarn.start();
        yarn.waitForNodeManagersToConnect(60_000);

        Configuration site = new Configuration(false);
        site.set("fs.defaultFS", hdfs.getURI().toString());
        site.set("dfs.replication", "1");
        for (String part : new String[] {"", ".scheduler", ".webapp"}) {
            String name = "yarn.resourcemanager" + part + ".address";
            site.set(name, yarn.getConfig().get(name));
        }
        for (String name : new String[] {"core-site.xml", "yarn-site.xml"}) {
            try (var file = new FileOutputStream(folder.resolve("conf").resolve(name).toFile())) {
                site.writeXml(file);
            }
        }
        Files.createFile(folder.resolve("ready"));
        Thread.currentThread().join();
    }
}
