import java.nio.file.Files;
import java.nio.file.Path;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.server.datanode.DataNode;
import org.apache.hadoop.hdfs.server.namenode.NameNode;
import org.apache.hadoop.metrics2.lib.DefaultMetricsSystem;

/** HDFS in FOLDER, served at ADDRESS:8020. It runs until it is killed. */
public class Hdfs {
    public static void main(String[] arguments) throws Exception {
        String folder = arguments[0], address = arguments[1];
        Configuration conf = new HdfsConfiguration();
        conf.set("hadoop.tmp.dir", folder);
        conf.set("fs.defaultFS", "hdfs://" + address + ":8020");
        for (String server : new String[] {"namenode.http-", "datanode.", "datanode.ipc.", "datanode.http."}) {
            conf.set("dfs." + server + "address", address + ":0");
        }
        DefaultMetricsSystem.setMiniClusterMode(true); // Several servers share this JVM.
        NameNode.format(conf);
        NameNode.createNameNode(new String[0], conf);
        DataNode node = DataNode.createDataNode(new String[0], conf);
        while (!node.isDatanodeFullyStarted()) {
            Thread.sleep(100);
        }
        Files.createFile(Path.of(folder, "ready"));
        Thread.currentThread().join();
    }
}
